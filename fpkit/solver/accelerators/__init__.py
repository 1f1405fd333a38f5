"""What happens between steps. Each accelerator yields one state for each iteration."""

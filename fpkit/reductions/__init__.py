"""Rewrite a problem into one that reads better, and map the answer back."""

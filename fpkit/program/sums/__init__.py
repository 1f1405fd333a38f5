"""The fused stages: whole weighted sums of terms, whose bounds have closed-form maximisers."""

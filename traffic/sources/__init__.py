"""Where traffic comes from, besides the generators."""

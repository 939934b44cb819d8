"""The namespaces that a run owns, and what lives in them."""

"""General tools for maximising smooth functions. Nothing here knows of joint models."""

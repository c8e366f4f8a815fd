"""Each method's parameters and defaults, free of torch so that the command checks them quickly."""

"""From a config to a judged result, and from a surface to prices. Internal."""

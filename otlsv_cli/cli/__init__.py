"""The commands: parse, call, render. Internal."""

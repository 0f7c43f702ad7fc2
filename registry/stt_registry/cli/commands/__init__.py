"""One module for each subcommand, holding a function called ``command``."""

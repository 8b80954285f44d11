"""Tables and figures, from a study's stored results alone."""

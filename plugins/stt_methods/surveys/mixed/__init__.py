"""One generalised linear mixed model for surveys: its design, its likelihood, fits and draws."""

"""The audit: generated studies, each scored against a second route. See docs/validation.md."""

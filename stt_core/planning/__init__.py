"""Planning a survey, by simulating surveys and scoring their intervals."""

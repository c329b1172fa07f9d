"""Maximum likelihood, and the search for the structure that it favours."""

"""From circuits to measured bits. Nothing here knows which scheme chose the settings."""

"""Deciding, round by round, which shots to ask for until a precision is reached."""

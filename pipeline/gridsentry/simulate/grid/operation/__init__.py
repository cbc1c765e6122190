"""What moves on a grid while it is operated: the effects of a scenario's [operation]."""

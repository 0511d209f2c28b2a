"""Running a user's Flower app as a group."""

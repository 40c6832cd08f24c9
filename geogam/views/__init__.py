"""What each figure shows: the choice of panels, and the tidy table behind each."""

"""Change points in a rate of events (Del Moral, Doucet and Jasra 2006, section 5; Green 1995)."""

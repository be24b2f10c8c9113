"""Change points in a rate of events (Del Moral, Doucet and Jasra 2006)."""

"""Arrays of nodes. They exist only while a text is read: a `Model` has their elements."""

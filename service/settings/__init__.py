"""What an operator can set: the server's own settings, and each feed's."""

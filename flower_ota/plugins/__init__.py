"""Loading users' code in isolation, and driving their tasks and apps."""

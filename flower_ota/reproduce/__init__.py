"""Every result of arXiv:2501.17874, and the check of its claims."""

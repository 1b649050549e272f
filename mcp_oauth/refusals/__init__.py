"""Saying no: the exception that services raise, and the reasons that it carries."""

"""All that an operator adds to pretix: a plugin, and settings that extend pretix's."""

"""Text from outside, URIs and secrets: reading them safely, and keeping them out of sight."""

"""What is kept beside tokens: events and counters, and how secrets lie at rest."""

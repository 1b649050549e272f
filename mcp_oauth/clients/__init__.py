"""Who is asking: registration, metadata documents, authentication and redirect rules."""

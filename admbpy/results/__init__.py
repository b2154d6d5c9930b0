"""What a fit gives, and how it is saved and compared."""

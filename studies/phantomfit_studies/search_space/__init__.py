"""What a study searches, and how its optimizer sees that."""

"""Drawing results, and keeping a user's names as text in figures and in LaTeX."""

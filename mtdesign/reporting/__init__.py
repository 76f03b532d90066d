"""From numbers to text, HTML, LaTeX, CSV and plots. No statistics are computed here."""

"""Fitted results: their tests, comparisons, summaries and plots."""

"""The verdict on a fit: `checks` measures, `diagnosis` judges, and `page` shows."""

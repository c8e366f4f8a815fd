"""The offline HTML report: its pictures, plots and page."""

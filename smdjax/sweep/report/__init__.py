"""A sweep's report: its series, rates, figures and page."""

"""The figures of a report. Each is drawn from the results folder alone."""

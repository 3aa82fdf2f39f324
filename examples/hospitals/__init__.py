"""Four hospitals train one model of heart disease, and keep their patients' records."""

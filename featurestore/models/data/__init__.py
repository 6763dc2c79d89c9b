"""From stored tables to cohorts, feature matrices and splits."""

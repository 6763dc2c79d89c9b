"""The core tables, their view `features`, and each dataset's settings."""

"""The figures that each field reports: functions of the variance components, by their names."""

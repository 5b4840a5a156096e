"""Balanced layouts of crossed and nested factors (Wansbeek and Kapteyn, 1983)."""

"""Reports, plots and SavedModels."""

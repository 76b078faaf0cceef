"""The method of Lee et al.: discriminate, count by area, fit by least squares."""

"""What asv measures. It imports every module of this folder, at earlier commits too."""

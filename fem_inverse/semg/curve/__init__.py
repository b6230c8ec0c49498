"""The method of Sproll and Schiela: a curve of unit speed, for a known source."""

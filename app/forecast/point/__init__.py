"""Point forecasts: their documents, their checks and the powers that they give."""

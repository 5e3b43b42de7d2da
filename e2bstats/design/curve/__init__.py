"""The response curve's columns, at the observed doses and at any others."""

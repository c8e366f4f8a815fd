"""The general crown network: forests, plantations, orchards and towns, from RGB alone."""

"""A survey over a band of values of one Constant of the form, and the resonances in that band."""

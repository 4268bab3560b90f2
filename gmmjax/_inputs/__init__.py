"""Tables, parameter trees and their names, and checks of the user's functions."""

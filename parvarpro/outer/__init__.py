"""The outer loop of GenVarPro and Inexact-GenVarPro, and the parts that are handed to it."""

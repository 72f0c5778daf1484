"""The attack loop and its rules, free of Lightning, of victim back ends and of flags."""

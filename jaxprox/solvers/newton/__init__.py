"""The method behind `minimize`: proximal Newton steps on working sets."""

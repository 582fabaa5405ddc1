"""Problems given by a function: simulators, and models whose states are listed or found."""

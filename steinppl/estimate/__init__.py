"""What every fit has in common. `driver.estimate` shows all of it, in order."""

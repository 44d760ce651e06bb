"""Reading the user's data: frames, columns, brackets, cells, designs and fitted results."""

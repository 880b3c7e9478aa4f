from experiments.report import figures, pages

if __name__ == "__main__":
    pages.update()
    figures.draw(pages.ROOT / "docs" / "figures")

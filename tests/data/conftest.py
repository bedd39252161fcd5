import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="losses.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    """Write rows to an XLSX or XLS file, with a keyword for each sheet."""

    def save(name="losses.xlsx", *, hidden=(), date_1904=False, **sheets):
        path = tmp_path / name
        if name.endswith(".xls"):
            xlwt = pytest.importorskip("xlwt")
            book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
            add = book.add_sheet
        else:
            import xlsxwriter

            book = xlsxwriter.Workbook(path, {"date_1904": date_1904})
            add, day = book.add_worksheet, book.add_format({"num_format": "yyyy-mm-dd"})
        for title, rows in sheets.items():
            sheet = add(title)
            if title in hidden:
                sheet.hide()
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    if cell is not None:
                        sheet.write(i, j, cell, *[day] * hasattr(cell, "year"))
        book.save(path) if name.endswith(".xls") else book.close()
        return path

    return save
